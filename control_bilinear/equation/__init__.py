"""The one matrix equation, for models that are small enough to treat densely."""
