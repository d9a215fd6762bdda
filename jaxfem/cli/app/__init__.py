"""`jaxfem app`: a page whose form is turned into the command line's options."""
