"""The studies of the papers whose models sparklink has."""

from benchmarks.data import main
from benchmarks.papers import fabl, fastlink, larsen, sadinle_fienberg
from benchmarks.speed import army

main(
    [
        *(fabl.sadinle, fabl.review, fabl.sei, fabl.sampler_time, fastlink.sample, fastlink.error_rates, army),
        *(larsen.tiny_blocks, sadinle_fienberg.blocking, sadinle_fienberg.low_quality),
    ],
    __doc__,
)
