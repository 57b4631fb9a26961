"""Two sets of results side by side: every quantity, against tolerances fixed beforehand."""
