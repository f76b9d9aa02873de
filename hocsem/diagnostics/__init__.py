"""The checks of a fit, its verdict, and how far its estimates move under other assumptions."""
