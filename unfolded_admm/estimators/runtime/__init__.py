"""How the layers are run: chunks, threads, the early stop and the kernels. No formula is here."""
