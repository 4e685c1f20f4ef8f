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
      info: Sets size, cell, robust, bands and terms, unless they are given.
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
    terms:
      aliases: [image.terms]
    primary-beam:
      aliases: [image.primary-beam]
      default: auto
    max-noise:
      aliases: [compress.max-noise]
      default: 1.1
    field:
      aliases: [compress.field]
    spw:
      aliases: [compress.spw]
    data-column:
      aliases: [compress.data-column]

  # An archive sees little beyond its field, which must hold all the emission that the dishes see.
  assign_based_on:
    telescope:
      # The VLA pipeline's weights. As there, a band over 10% wide gets a spectrum.
      # The cell follows from the longest baseline, so 512 pixels span the primary beam in the
      # D configuration. C needs about 1600, B 5400 and A 18000.
      vla:
        size: 512
        robust: 0.5
        bands: 1
      # L band as oxkat images it, out to about the primary beam's first null.
      meerkat:
        size: 10240
        cell: 1.1arcsec
        robust: -0.3
        bands: 8
        terms: 4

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
