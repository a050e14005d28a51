"""From files to calibrated a_lm: the stages that `clean`, `foregrounds` and `fit-r` share."""
