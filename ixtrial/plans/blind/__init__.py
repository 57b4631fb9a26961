"""`--check`: a stand-in for the data, which has the trial's design and none of its measurements."""
