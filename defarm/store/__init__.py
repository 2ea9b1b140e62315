"""The Parquet datasets: schema, atomic writes and reads."""
