"""The first stage and all scenarios as one program."""
