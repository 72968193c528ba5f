"""The live trial: storage, decisions, HTTP and the audit."""

from powerbandit.errors import require

for _module in ("sqlalchemy", "alembic", "fastapi", "uvicorn", "prometheus_client"):
    require(_module, "service", "A live trial")
