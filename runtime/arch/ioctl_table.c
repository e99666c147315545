// The buffers of the ioctl requests that mean the same on every descriptor that knows them.
//
// The sizes that requests' numbers encode are wrong for too many drivers to go by.
#include <sys/socket.h> // the kernel's headers need its struct sockaddr

#include <asm/termios.h>
#include <asm/unistd.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/if.h>
#include <linux/if_arp.h>
#include <linux/if_tun.h>
#include <linux/ipv6.h>
#include <linux/ipv6_route.h>
#include <linux/loop.h>
#include <linux/perf_event.h>
#include <linux/random.h>
#include <linux/rtc.h>
#include <linux/seccomp.h>
#include <linux/serial.h>
#include <linux/sockios.h>
#include <linux/userfaultfd.h>

#include "buffer_table.h"

#define REQUEST(request, ...) ROW(ioctl, .when = EQUAL(1, request), __VA_ARGS__)
#define GETS(request, type) REQUEST(request, OUT(2), ONE(type))
#define SETS(request, type) REQUEST(request, IN(2), ONE(type))

const struct buffer IOCTL_BUFFERS[] = {
    // Terminals and pipes
    GETS(TCGETS, struct termios),
    GETS(TIOCGLCKTRMIOS, struct termios),
    SETS(TCSETS, struct termios),
    SETS(TCSETSW, struct termios),
    SETS(TCSETSF, struct termios),
    SETS(TIOCSLCKTRMIOS, struct termios),
    GETS(TCGETS2, struct termios2),
    SETS(TCSETS2, struct termios2),
    SETS(TCSETSW2, struct termios2),
    SETS(TCSETSF2, struct termios2),
    GETS(TCGETA, struct termio),
    SETS(TCSETA, struct termio),
    SETS(TCSETAW, struct termio),
    SETS(TCSETAF, struct termio),
    GETS(TIOCGWINSZ, struct winsize),
    SETS(TIOCSWINSZ, struct winsize),
    GETS(TIOCGPGRP, pid_t),
    GETS(TIOCGSID, pid_t),
    SETS(TIOCSPGRP, pid_t),
    GETS(FIONREAD, int),
    GETS(TIOCOUTQ, int),
    GETS(TIOCGETD, int),
    GETS(TIOCMGET, int),
    GETS(TIOCGSOFTCAR, int),
    GETS(TIOCGPTN, int),
    GETS(TIOCGDEV, int),
    GETS(TIOCGPKT, int),
    GETS(TIOCGPTLCK, int),
    GETS(TIOCGEXCL, int),
    GETS(TIOCSERGETLSR, int),
    SETS(FIONBIO, int),
    SETS(FIOASYNC, int),
    SETS(TIOCSETD, int),
    SETS(TIOCMSET, int),
    SETS(TIOCMBIS, int),
    SETS(TIOCMBIC, int),
    SETS(TIOCSSOFTCAR, int),
    SETS(TIOCPKT, int),
    SETS(TIOCSPTLCK, int),
    SETS(TIOCSTI, char),
    GETS(TIOCGSERIAL, struct serial_struct),
    SETS(TIOCSSERIAL, struct serial_struct),
    GETS(TIOCGICOUNT, struct serial_icounter_struct),
    GETS(TIOCGRS485, struct serial_rs485),
    GETS(TIOCSRS485, struct serial_rs485),

    // Sockets and network devices
    GETS(FIOGETOWN, int),
    GETS(SIOCGPGRP, int),
    GETS(SIOCATMARK, int),
    GETS(SIOCOUTQNSD, int),
    SETS(FIOSETOWN, int),
    SETS(SIOCSPGRP, int),
    GETS(SIOCGSTAMP_OLD, long[2]),
    GETS(SIOCGSTAMPNS_OLD, long[2]),
    GETS(SIOCGIFCONF, struct ifconf),
    REQUEST(SIOCGIFCONF, OUT(FIELD(2, offsetof(struct ifconf, ifc_buf))),
            BYTES(INT(FIELD(2, offsetof(struct ifconf, ifc_len))))),
    GETS(SIOCGIFNAME, struct ifreq),
    GETS(SIOCGIFINDEX, struct ifreq),
    GETS(SIOCGIFFLAGS, struct ifreq),
    GETS(SIOCGIFADDR, struct ifreq),
    GETS(SIOCGIFDSTADDR, struct ifreq),
    GETS(SIOCGIFBRDADDR, struct ifreq),
    GETS(SIOCGIFNETMASK, struct ifreq),
    GETS(SIOCGIFMETRIC, struct ifreq),
    GETS(SIOCGIFMTU, struct ifreq),
    GETS(SIOCGIFHWADDR, struct ifreq),
    GETS(SIOCGIFMAP, struct ifreq),
    GETS(SIOCGIFTXQLEN, struct ifreq),
    GETS(SIOCGMIIPHY, struct ifreq),
    GETS(SIOCGMIIREG, struct ifreq),
    SETS(SIOCSIFNAME, struct ifreq),
    SETS(SIOCSIFFLAGS, struct ifreq),
    SETS(SIOCSIFBRDADDR, struct ifreq),
    SETS(SIOCSIFNETMASK, struct ifreq),
    SETS(SIOCSIFMETRIC, struct ifreq),
    SETS(SIOCSIFMTU, struct ifreq),
    SETS(SIOCSIFHWADDR, struct ifreq),
    SETS(SIOCSIFMAP, struct ifreq),
    SETS(SIOCSIFTXQLEN, struct ifreq),
    SETS(SIOCSMIIREG, struct ifreq),
    SETS(SIOCADDMULTI, struct ifreq),
    SETS(SIOCDELMULTI, struct ifreq),
    SETS(SIOCETHTOOL, struct ifreq),
    REQUEST(SIOCETHTOOL, OUT(FIELD(2, offsetof(struct ifreq, ifr_data))), ONE(uint32_t)),
    // These take a longer structure on an IPv4 socket.
    SETS(SIOCSIFADDR, struct in6_ifreq),
    SETS(SIOCDIFADDR, struct in6_ifreq),
    SETS(SIOCSIFDSTADDR, struct in6_ifreq),
    SETS(SIOCADDRT, struct in6_rtmsg),
    SETS(SIOCDELRT, struct in6_rtmsg),
    GETS(SIOCGARP, struct arpreq),
    SETS(SIOCSARP, struct arpreq),
    SETS(SIOCDARP, struct arpreq),
    GETS(TUNSETIFF, struct ifreq),
    GETS(TUNGETIFF, struct ifreq),
    GETS(TUNGETFEATURES, int),

    // Files. The numbers of the first four say long.
    GETS(FS_IOC_GETFLAGS, int),
    GETS(FS_IOC_GETVERSION, int),
    SETS(FS_IOC_SETFLAGS, int),
    SETS(FS_IOC_SETVERSION, int),
    GETS(FIOQSIZE, int64_t),
    GETS(FS_IOC_FSGETXATTR, struct fsxattr),
    SETS(FS_IOC_FSSETXATTR, struct fsxattr),
    GETS(FITRIM, struct fstrim_range),
    SETS(FICLONERANGE, struct file_clone_range),
    GETS(FIDEDUPERANGE, struct file_dedupe_range),
    REQUEST(FIDEDUPERANGE, OUT(2), ONE(struct file_dedupe_range),
            ARRAY(USHORT(FIELD(2, offsetof(struct file_dedupe_range, dest_count))),
                  struct file_dedupe_range_info)),
    GETS(FS_IOC_FIEMAP, struct fiemap),
    REQUEST(FS_IOC_FIEMAP, OUT(2), ONE(struct fiemap),
            ARRAY(UINT(FIELD(2, offsetof(struct fiemap, fm_extent_count))), struct fiemap_extent)),

    // Block devices
    GETS(BLKGETSIZE64, uint64_t),
    GETS(BLKGETSIZE, long),
    GETS(BLKRAGET, long),
    GETS(BLKROGET, int),
    GETS(BLKSSZGET, int),
    GETS(BLKBSZGET, int),
    GETS(BLKPBSZGET, int),
    GETS(BLKIOMIN, int),
    GETS(BLKIOOPT, int),
    GETS(BLKALIGNOFF, int),
    GETS(BLKDISCARDZEROES, int),
    SETS(BLKROSET, int),
    SETS(BLKBSZSET, int),
    GETS(BLKSECTGET, short),
    GETS(BLKROTATIONAL, short),
    SETS(BLKDISCARD, uint64_t[2]),
    SETS(BLKSECDISCARD, uint64_t[2]),
    SETS(BLKZEROOUT, uint64_t[2]),
    GETS(LOOP_GET_STATUS64, struct loop_info64),
    SETS(LOOP_SET_STATUS64, struct loop_info64),

    // Other descriptors
    GETS(RNDGETENTCNT, int),
    GETS(RTC_RD_TIME, struct rtc_time),
    SETS(RTC_SET_TIME, struct rtc_time),
    GETS(PERF_EVENT_IOC_ID, uint64_t),
    SETS(PERF_EVENT_IOC_PERIOD, uint64_t),
    GETS(SECCOMP_IOCTL_NOTIF_RECV, struct seccomp_notif),
    SETS(SECCOMP_IOCTL_NOTIF_SEND, struct seccomp_notif_resp),
    GETS(UFFDIO_API, struct uffdio_api),
    GETS(UFFDIO_REGISTER, struct uffdio_register),
    SETS(UFFDIO_UNREGISTER, struct uffdio_range),
    SETS(UFFDIO_WAKE, struct uffdio_range),
    GETS(UFFDIO_ZEROPAGE, struct uffdio_zeropage),
    GETS(UFFDIO_COPY, struct uffdio_copy),
    REQUEST(UFFDIO_COPY, IN(FIELD(2, offsetof(struct uffdio_copy, src))),
            BYTES(FIELD(2, offsetof(struct uffdio_copy, len)))),
};
const size_t IOCTL_BUFFER_COUNT = sizeof IOCTL_BUFFERS / sizeof *IOCTL_BUFFERS;
