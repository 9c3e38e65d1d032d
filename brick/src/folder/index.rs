//! Where a brick's changelog lies: beside its label, or in a folder of its own on another disk.
//!
//! A link names that folder. A move is asked for with a second link, and done while the brick is closed: the changelog
//! is copied, and one rename then makes the second link the first. So a crash leaves it whole at one place.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};

use shardvol_changelog::Changelog;
use shardvol_config::files;
use shardvol_format::BrickId;
use shardvol_format::brick::BrickError;
use shardvol_task::blocking;

use super::{Folder, STATE, label_path};

const NAME: &str = "changelog.db";
const PRESENT: &str = "changelog.in";
const NEXT: &str = "changelog.next";

impl Folder {
    fn link(&self, name: &str) -> PathBuf {
        self.0.join(STATE).join(name)
    }

    fn changelog_behind(&self, link: &str) -> Option<PathBuf> {
        Some(self.0.join(STATE).join(fs::read_link(self.link(link)).ok()?).join(NAME).components().collect())
    }

    pub fn changelog(&self) -> PathBuf {
        self.changelog_behind(PRESENT).unwrap_or(self.link(NAME))
    }

    pub fn is_changelog_moving(&self) -> bool {
        self.link(NEXT).is_symlink()
    }

    /// Asks for the changelog to go below `to`, or back beside the label. Returns the path that it is to have.
    pub fn ask_to_move_changelog(&self, brick: BrickId, to: Option<&Path>) -> Result<PathBuf, BrickError> {
        if self.is_changelog_moving() {
            return Err(BrickError::NoChangelog { cause: "it is being moved already".to_owned() });
        }
        let make = |to: &Path| {
            let to = to.canonicalize()?;
            if to.ancestors().any(|path| label_path(path).exists()) {
                return Err(io::Error::other("it lies inside a brick"));
            }
            let own = to.join(format!("brick-{brick}"));
            DirBuilder::new().recursive(true).mode(0o700).create(&own)?;
            files::sync_parent(&own).map(|()| own)
        };
        let unfit = |to: &Path, cause| BrickError::NoChangelog { cause: format!("{}: {cause}", to.display()) };
        let folder = to.map_or(Ok(".".into()), |to| make(to).map_err(|cause| unfit(to, cause)))?;
        let wanted: PathBuf = self.0.join(STATE).join(&folder).join(NAME).components().collect();
        if wanted != self.changelog() {
            symlink(folder, self.link(NEXT))?;
        }
        Ok(wanted)
    }

    /// Does the move that has been asked for, if any has. One that fails leaves the changelog where it is.
    pub(super) async fn move_changelog(&self) -> io::Result<()> {
        let folder = self.clone();
        let places = blocking(move || io::Result::Ok((folder.changelog(), folder.changelog_behind(NEXT))));
        let (old, Some(new)) = places.await? else { return Ok(()) };
        let (copied, folder) = (if old == new { Ok(()) } else { copy(old.clone(), new.clone()).await }, self.clone());
        blocking(move || {
            let unused = match copied {
                Ok(()) => fs::rename(folder.link(NEXT), folder.link(PRESENT)).map(|()| old)?,
                Err(error) => {
                    tracing::error!(to = %new.display(), %error, "the changelog cannot be moved");
                    fs::remove_file(folder.link(NEXT)).map(|()| new)?
                }
            };
            files::sync_parent(&folder.link(NEXT))?;
            let _its_disk_may_be_gone = (unused != folder.changelog()).then(|| Changelog::remove(&unused));
            Ok(())
        })
        .await
    }

    /// A new changelog must not be begun on the disk below one that is not mounted.
    pub(super) fn check_changelog_disk(&self) -> Result<(), BrickError> {
        let Some(folder) = self.changelog().parent().filter(|folder| !folder.is_dir()).map(Path::to_owned) else {
            return Ok(());
        };
        let cause =
            format!("{} is gone; mount its disk, or name another place with `volume changelog`", folder.display());
        Err(BrickError::NoChangelog { cause })
    }
}

/// One that is gone or cannot be read is left behind, and rebuilt from the pieces.
async fn copy(old: PathBuf, new: PathBuf) -> io::Result<()> {
    let places = (old.clone(), new.clone());
    if blocking(move || Changelog::remove(&places.1).map(|()| places.0.exists())).await?
        && let Ok(changelog) = Changelog::open(&old).await
    {
        changelog.copy_to(&new).await?;
        blocking(move || fs::File::open(&new)?.sync_all().and_then(|()| files::sync_parent(&new))).await?;
    }
    Ok(())
}
