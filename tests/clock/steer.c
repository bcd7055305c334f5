/* Does to the guest's clock what time daemons do. It refuses to run anywhere else.
 *
 *   steer slew MICROSECONDS     as adjtime does, at 500 ppm
 *   steer rate PPM              by tick and frequency, as chronyd does
 *   steer step MILLISECONDS
 *   steer claim DAEMON          keeps the kernel's status as timesyncd or phc2sys does
 */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/timex.h>
#include <unistd.h>

static void ensure_guest(void)
{
    char line[1024];
    FILE *file = fopen("/proc/cmdline", "r");
    if (!file || !fgets(line, sizeof line, file) || !strstr(line, "clock_test_guest=1"))
        errx(1, "this is not the test's guest");
}

static void adjust(struct timex timex)
{
    if (adjtimex(&timex) < 0)
        err(1, "adjtimex");
}

static void set_rate(long ppm)
{
    /* A microsecond more in each of a second's 100 ticks is 100 ppm. */
    adjust((struct timex){ .modes = ADJ_TICK | ADJ_FREQUENCY, .tick = 10000 + ppm / 100, .freq = ppm % 100 * 65536 });
}

static void step(long milliseconds)
{
    /* The fraction must not be negative. */
    long fraction = (milliseconds % 1000 + 1000) % 1000;
    adjust((struct timex){ .modes = ADJ_SETOFFSET, .time = { (milliseconds - fraction) / 1000, fraction * 1000 } });
}

static void claim(const char *daemon)
{
    int is_ptp = !strcmp(daemon, "phc2sys");
    for (;;) {
        if (is_ptp)
            adjust((struct timex){ .modes = ADJ_STATUS | ADJ_MAXERROR });
        else
            adjust((struct timex){ .modes = ADJ_STATUS | ADJ_MAXERROR | ADJ_ESTERROR, .status = STA_PLL });
        sleep(is_ptp ? 1 : 32);
    }
}

int main(int count, char **arguments)
{
    ensure_guest();
    if (count != 3)
        errx(2, "give a command and its value");
    const char *command = arguments[1];
    long value = atol(arguments[2]);
    if (!strcmp(command, "slew"))
        adjust((struct timex){ .modes = ADJ_OFFSET_SINGLESHOT, .offset = value });
    else if (!strcmp(command, "rate"))
        set_rate(value);
    else if (!strcmp(command, "step"))
        step(value);
    else if (!strcmp(command, "claim"))
        claim(arguments[2]);
    else
        errx(2, "unknown command");
}
