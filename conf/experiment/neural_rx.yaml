# @package _global_
# The contest on the link for which NVIDIA publishes its neural receiver. It needs Sionna.
# experiment=neural_rx_quick is a first look.
drops: 250                  # slots, each with two transport blocks
block_drops: 5
study:
  _target_: unfolded_admm.evaluation.neural_rx.Contest
  prbs: 132
  only: null                # a list of some of the receivers
  receivers:
    ls: {label: "Sionna: LS and LMMSE", detector: lmmse, channel: ls, ebno_db: [3.75, 4.5]}
    perfect_csi: {label: "Sionna: perfect CSI and max-log ML", detector: max_log, channel: "true", ebno_db: [1.25, 2]}
    peer: {label: "Sionna: LMMSE estimate and ML", detector: ml, ebno_db: [1.5, 2.25]}
    peer_loop: {label: "Sionna: LMMSE estimate and MMSE-PIC", detector: mmse_pic, loop: true, ebno_db: [1, 1.75]}
    ours: {label: "Ours, 8-bit ADCs", ebno_db: [1, 1.75, 2.5]}
    ours_loop: {label: "Ours, 8-bit ADCs", loop: true, ebno_db: [1, 1.75]}
