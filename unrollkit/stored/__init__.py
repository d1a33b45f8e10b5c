"""Every stored format's version, its migrations, and what older files mean by omitting a setting.

Other code writes the newest version, and reads any through this package.
"""
