"""Smaller blocks, for a pass that makes many numbers from each row."""

from survsql.engine import tuning
from survsql.engine.blocks import Blocks, Store
from survsql.engine.rereading import RereadBlocks


def resized(blocks: Blocks, n_columns: int, store: Store) -> Blocks:
    """The same rows in blocks of the size that suits this many columns. `blocks` may be emptied."""
    size = tuning.block_rows(n_columns)
    if isinstance(blocks, RereadBlocks):
        return blocks.resized(size)
    kept = [
        store.keep_block({name: array[start : start + size].copy() for name, array in block.items()})
        for block in blocks.drain()
        for start in range(0, len(block["weight"]), size)
    ]
    blocks.store.close()
    return Blocks(store, kept)
