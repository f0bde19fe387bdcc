"""Parts that fill the action's rate and power columns for any scheduler, and PFS with one."""
