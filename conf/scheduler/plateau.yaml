_target_: torch.optim.lr_scheduler.ReduceLROnPlateau
mode: max  # max follows val/gain, and min val/loss
factor: 0.5
patience: 1
