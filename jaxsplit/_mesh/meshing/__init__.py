"""Meshes of outlines and CAD files, made by Netgen."""
