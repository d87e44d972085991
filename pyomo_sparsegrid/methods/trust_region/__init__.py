"""A small master problem in a trust region, over scenarios that are solved one by one."""
