# stimela run recipes/selfcal.yml ms=obs.ms size=1024 cell=2arcsec max-interval=32s
_include: (mrop_plugin.cabs)mrop.yml

opts:
  backend:
    select: native

selfcal:
  info: Compress Measurement Sets, self-calibrate from the archive, and export the calibrated data.
  inputs:
    ms:
      aliases: [compress.ms]
    out:
      info: Prefix of the archive, the images, the gains and the new set, which replace older ones.
      dtype: str
      default: obs
    size:
      aliases: [compress.size]
    cell:
      aliases: [compress.cell]
    bands:
      aliases: [compress.bands]
    max-interval:
      aliases: [compress.max-interval]
      default: 60s
    interval:
      aliases: [selfcal.interval]
    amplitude:
      aliases: [selfcal.amplitude]

  steps:
    compress:
      cab: mrop.compress
      params:
        out: "{recipe.out}.mrop"
        overwrite: true
    selfcal:
      cab: mrop.selfcal
      params:
        inputs: =steps.compress.out
        out: =recipe.out
    export:
      cab: mrop.export
      params:
        archive: =steps.compress.out
        model: =recipe.out
        gains: =steps.selfcal.solved-gains
        out: "{recipe.out}-calibrated.ms"
        overwrite: true
