"""The routes for one large matrix at a time: LSMR, and the factorisations of SciPy."""
