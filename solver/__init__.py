"""The numerics: no HTTP, no SQL, no Celery."""
