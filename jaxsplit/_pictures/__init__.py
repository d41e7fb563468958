"""Pictures of fields, traces and fits."""
