"""What the controller remembers across a restart, in a file or in etcd."""
