# stimela run recipes/compress-and-image.yml ms=obs.ms out=images/obs telescope=meerkat
_include: (mrop_plugin.cabs)mrop.yml

opts:
  backend:
    select: native

compress-and-image:
  info: Compress Measurement Sets, image the archive, and check the model against the sets.
  inputs:
    ms:
      aliases: [compress.ms, image.against]
    out:
      info: Prefix of the archive and the images, which replace an earlier run's.
      dtype: str
      default: obs
    telescope:
      info: Sets size, cell, robust and bands, unless they are given.
      dtype: str
      choices: [vla, meerkat]
      default: vla
    size:
      aliases: [compress.size]
    cell:
      aliases: [compress.cell]
    robust:
      aliases: [compress.robust]
    bands:
      aliases: [compress.bands]
    max-noise:
      aliases: [compress.max-noise]
      default: 1.1
    field:
      aliases: [compress.field]
    spw:
      aliases: [compress.spw]
    data-column:
      aliases: [compress.data-column]

  # The field of view is fixed for good: it must hold all the emission that the dishes see.
  assign_based_on:
    telescope:
      # The cell follows from the longest baseline, so this suits any configuration and band.
      vla:
        size: 512
        robust: 0
        bands: 1
      # L band, out to about the primary beam's first null.
      meerkat:
        size: 4096
        cell: 2arcsec
        robust: -0.5
        bands: 4

  steps:
    compress:
      cab: mrop.compress
      params:
        out: "{recipe.out}.mrop"
        overwrite: true
    image:
      cab: mrop.image
      params:
        inputs: =steps.compress.out
        out: =recipe.out
