"""What more than one check is built on."""
