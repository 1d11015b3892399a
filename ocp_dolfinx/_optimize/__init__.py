"""The projected active-set (semismooth Newton) loop on the reduced problem."""
