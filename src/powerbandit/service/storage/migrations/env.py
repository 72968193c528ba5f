"""Runs the migrations on the connection that `store` has opened and locked."""

from alembic import context

if context.config.attributes.get("connection") is not None:
    context.configure(connection=context.config.attributes["connection"], version_table="powerbandit_format")
    with context.begin_transaction():
        context.run_migrations()
