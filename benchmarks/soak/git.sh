# packages: git
export GIT_CONFIG_GLOBAL=/dev/null GIT_{AUTHOR,COMMITTER}_{NAME=soak,EMAIL=soak@invalid,DATE='1700000000 +0000'}
git init -q -b main origin
cd origin
cp -r /usr/include/linux .
for round in 1 2 3 4 5 6; do
    sed -i "s/define/define $round/" linux/[a-f]*.h
    git add .
    git commit -qm "Round $round"
done
git clone -q --no-local . ../copy
cd ../copy
git gc -q --aggressive
git fsck --strict
git log --stat --format=%H | sha256sum
git blame linux/fs.h | sha256sum
git grep -c 'struct [a-z]*_' | sha256sum
