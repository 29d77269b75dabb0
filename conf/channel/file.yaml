# Your own channels. FileChannel's docstring has the details.
_target_: unfolded_admm.storage.channel_file.FileChannel
path: null                 # .npz or .mat with taps [drops, R, N, K] or [drops, aps, R, N, K]
gain: file                 # file: taps are in √W; scenario: rescale each user to the scenario's gain
validation_fraction: 0.1   # the file's drops in order: training, then validation, then test
test_fraction: 0.1
batch_axes: first          # last: taps are [R, N, K, drops] or [R, N, K, drops, aps]
struct: null               # which struct holds taps, if several do
