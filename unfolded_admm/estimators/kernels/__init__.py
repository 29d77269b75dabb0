"""The fast twins of blocks, under the blocks' names. Only `compiled=True` imports them."""
