# @package _global_
# The comparison on the link for which NVIDIA publishes its neural receiver. It needs Sionna.
# experiment=neural_rx_quick is a first look.
drops: 250                  # slots, each with two transport blocks
block_drops: 5
study:
  _target_: unfolded_admm.evaluation.neural_rx.Contest
  prbs: 132
  only: null                # a list of some of the receivers
  # Receivers that are compared share their points, since the crossing is interpolated.
  receivers:
    ls: {label: "LS estimate, LMMSE detector", detector: lmmse_max_log, channel: ls, ebno_db: [3.7, 4.7]}
    perfect_csi: {label: "Perfect CSI, max-log ML detector", detector: max_log, channel: perfect, ebno_db: [1, 2]}
    peer: {label: "LMMSE estimate (true profile), ML", detector: ml, channel: true_profile, ebno_db: [1, 1.7, 2.4]}
    peer_loop: {label: "LMMSE estimate (generic profile), MMSE-PIC", detector: mmse_pic, loop: true, ebno_db: [0.4, 1, 1.6], versus: ours_loop}
    peer_loop_profile: {label: "LMMSE estimate (true profile), MMSE-PIC", detector: mmse_pic, channel: true_profile, loop: true, ebno_db: [0.4, 1, 1.6]}
    peer_loop_3: {label: "LMMSE estimate (true profile), MMSE-PIC, 3 bits", detector: mmse_pic, channel: true_profile, loop: true, adc_bits: 3, ebno_db: [0.8, 1.6]}
    ours: {label: "Ours, 8 bits", ebno_db: [1, 1.7, 2.4], versus: peer}
    ours_4: {label: "Ours, 4 bits", adc_bits: 4, ebno_db: [1.8, 2.6]}
    ours_3: {label: "Ours, 3 bits", adc_bits: 3, ebno_db: [2.3, 3.2]}
    ours_2: {label: "Ours, 2 bits", adc_bits: 2, ebno_db: [4.8, 6.5]}
    ours_loop: {label: "Ours, 8 bits", loop: true, ebno_db: [0.4, 1, 1.6], versus: peer_loop_profile}
    ours_loop_4: {label: "Ours, 4 bits", loop: true, adc_bits: 4, ebno_db: [0.4, 1.2]}
    ours_loop_3: {label: "Ours, 3 bits", loop: true, adc_bits: 3, ebno_db: [0.8, 1.6], versus: peer_loop_3}
    ours_loop_2: {label: "Ours, 2 bits", loop: true, adc_bits: 2, ebno_db: [2.5, 3.9]}
  # Eb/N0 in dB at 10% block errors, from the curves in results/ of NVlabs/neural_rx.
  published:
    LS and LMMSE: 4.19
    nrx_rt: 2.95
    LMMSE and K-best: 2.43
    nrx_large: 2.27
    perfect CSI and K-best: 1.72
  panels:
    The published baselines: [perfect_csi, ls, perfect CSI and K-best, LS and LMMSE]
    One pass, fine ADCs: [ours, peer, perfect_csi, nrx_large, LMMSE and K-best, nrx_rt]
    Decoder in the loop, fine ADCs: [ours_loop, peer_loop, peer_loop_profile]
    One pass, coarse ADCs: [ours_4, ours_3, ours_2]
    Decoder in the loop, coarse ADCs: [ours_loop_4, ours_loop_3, ours_loop_2, peer_loop_3]
