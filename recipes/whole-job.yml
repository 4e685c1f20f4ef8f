# stimela run recipes/whole-job.yml ms=obs.ms out=images/obs bands=8
_include: (mrop_plugin.cabs)mrop.yml

opts:
  backend:
    select: native

whole-job:
  info: >
    From a set to a checked archive, and from that to a calibrated image that is corrected for the
    primary beam. It stops with an error if the archive has lost anything. It deletes nothing.
  inputs:
    ms:
      dtype: MS
      info: The Measurement Set.
      required: true
    out:
      info: Prefix of the archive, the images and the gains, which replace an earlier run's.
      dtype: str
      default: obs
    size:
      aliases: [compress.size]
      default: auto
    cell:
      aliases: [compress.cell]
    bands:
      aliases: [compress.bands]
    stokes:
      aliases: [compress.stokes, check.stokes]
    field:
      aliases: [compress.field, check.field]
    max-interval:
      aliases: [compress.max-interval]
      default: 60s
    amplitude:
      aliases: [selfcal.amplitude]
      default: true
    directions:
      aliases: [selfcal.directions]
    primary-beam:
      aliases: [selfcal.primary-beam]
      default: auto
  outputs:
    image:
      aliases: [selfcal.pbcor]

  steps:
    compress:
      cab: mrop.compress
      params:
        ms: =recipe.ms
        out: "{recipe.out}.mrop"
        overwrite: true
    selfcal:
      cab: mrop.selfcal
      params:
        inputs: =steps.compress.out
        out: =recipe.out
    # The calibrated model lets the check see fainter losses than the first image would.
    check:
      cab: mrop.check
      params:
        inputs: =LIST(steps.compress.out, recipe.ms)
        model: =recipe.out
        gains: =steps.selfcal.solved-gains
        out: =recipe.out
