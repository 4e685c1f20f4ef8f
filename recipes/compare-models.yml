# stimela run recipes/compare-models.yml ms=obs.ms size=256 cell=4arcsec measurements=18000
_include: (mrop_plugin.cabs)mrop.yml

opts:
  backend:
    select: native

compare-models:
  info: Compress and image the same Measurement Sets with each of several sensing models.
  inputs:
    ms:
      aliases: [compress.ms, image.against]
    out:
      info: The files are OUT-MODEL.mrop, OUT-MODEL-image.fits and so on. They replace earlier ones.
      dtype: str
      default: compare
    models:
      info: The sensing models.
      dtype: List[str]
      default: [classical, averaged, mrop, subsampled]
    measurements:
      info: D, for the models that take one. The default is the number of pixels.
      dtype: int
    size:
      aliases: [compress.size]
    cell:
      aliases: [compress.cell]
    field:
      aliases: [compress.field]

  assign:
    fixed-size: [classical, averaged, bda, dirty]

  for_loop:
    var: model
    over: models

  steps:
    compress:
      cab: mrop.compress
      params:
        out: "{recipe.out}-{recipe.model}.mrop"
        sensing: =recipe.model
        # The last UNSET holds while the recipe is checked, before the loop has a model.
        measurements: =IF(recipe.model in recipe.fixed-size, UNSET, IFSET(recipe.measurements), UNSET)
        overwrite: true
    image:
      cab: mrop.image
      params:
        inputs: =steps.compress.out
        out: "{recipe.out}-{recipe.model}"
