"""What every file needs: atomic writes, locks, room on the disk, and one line if it is unsound."""
