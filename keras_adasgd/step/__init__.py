"""One step, for any descent and any rule."""
