# The usual set, as in lightning-hydra-template. Without callbacks= there are none.
defaults: [model_checkpoint, early_stopping, model_summary]
