"""Planning and launching the Snakemake workflow. No torch here."""
