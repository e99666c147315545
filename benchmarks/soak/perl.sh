# packages: perl
perl -Mthreads -MStorable=dclone -MDigest::SHA=sha256_hex -MData::Dumper -MCompress::Zlib -e '
    $Data::Dumper::Sortkeys = 1;
    sub digest { my %h = map { $_ => [split //, $_ * $_[0]] } 1 .. 5000; sha256_hex(uncompress(compress(Dumper(dclone(\%h))))) }
    print $_->join, "\n" for map { threads->create(\&digest, $_) } 1 .. 4;
    if (open my $child, "-|") { print <$child> } else { print digest(9), "\n"; exit }'
pod2man /usr/share/perl/*.*.*/Benchmark.pm | sha256sum
