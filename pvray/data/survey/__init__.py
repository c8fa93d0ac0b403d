"""`pvray inspect` and `pvray init`: reading a file that no experiment describes yet."""
