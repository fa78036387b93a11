"""Reading logs: delimited text and Parquet, from files and pipes."""
