"""The `jaspal` command, and the file formats that it reads."""
