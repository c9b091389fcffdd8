"""CELIS: agglomeration by a learnt energy of local shapes (the thesis, chapter 7)."""
