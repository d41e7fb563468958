"""Data files, as instruments, solvers and spreadsheets save them."""
