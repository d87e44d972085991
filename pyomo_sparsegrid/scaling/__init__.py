"""The sizes of a model's quantities, and its restatement in units near one."""
