"""Our own method, as pure functions: state goes in, and state comes out. Start at `update.py`."""
