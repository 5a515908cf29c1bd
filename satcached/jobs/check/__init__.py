"""Is this area on board? `checker` looks at the stores, and `verdict` says what that means."""
