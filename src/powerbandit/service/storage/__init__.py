"""The database: its tables, formats and seals."""
