"""What every other package needs and none owns: checks of arguments, files, progress bars, plot panels."""
