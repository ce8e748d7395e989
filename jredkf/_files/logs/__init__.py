"""Sensor logs, from text, workbooks, Parquet and DataFrames."""
