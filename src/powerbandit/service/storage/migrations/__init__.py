"""Alembic migrations. The revision is the database's format version."""
