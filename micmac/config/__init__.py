"""What a user can set, as pydantic models that refuse unknown keys."""
