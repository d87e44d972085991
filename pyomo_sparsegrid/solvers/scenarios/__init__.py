"""The engines that solve scenarios with the first stage fixed."""
