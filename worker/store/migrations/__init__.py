"""Alembic migrations, which every process applies when it starts."""
