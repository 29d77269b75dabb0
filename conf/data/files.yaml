# Your own recordings: anything that `unfolded-admm estimate` reads.
path: null              # a folder, a file or a pattern
frame: null             # for streams, the file that describes their bursts
adc_bits: null          # simulate a coarser ADC behind samples of full resolution
validation_share: 0.2   # of the files, which are held back

# Where the files are ambiguous; as the flags of `unfolded-admm estimate`.
index_base: null
batch_axes: null
cyclic_prefix: null
antennas: null
users: null
constellation: null
variable: null
datatype: null
struct: null
ignore: []
