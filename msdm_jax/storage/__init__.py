"""Files, folders and downloads: how anything is read from a disk, and safely written to one."""
