# @package _global_
# Learn an access point's radio from its recorded slots, without any truth. All other weights stay:
# python train.py recipe=radio data.path=site output_dir=mine
defaults:
  - override /data: files

init: unfolded
learn: radio
