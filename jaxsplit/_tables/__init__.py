"""Time series in CSV and TSV files, as instruments and spreadsheets save them."""
