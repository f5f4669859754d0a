"""The callback on LightningModules that other people wrote. Run it with `make compat`."""
