"""The paper's stock analysis: find blocks in daily returns, and draw them before and after.

python examples/paper_stocks.py --out stocks [FILE]
"""

from paper_heat_maps import analyse, make_parser

from bdsvd_dask import BdsvdError, read, study

PAPER = "5 blocks in 63 x 278 daily returns; 203, 41, 27, 5 and 2"


def main(argv=None):
    parser = make_parser(__doc__, "simulated returns of five sectors and a market")
    parser.add_argument("--size", type=int, nargs=2, default=(63, 278), metavar=("DAYS", "STOCKS"))
    arguments = parser.parse_args(argv)
    try:
        if arguments.file:
            returns = read(arguments.file, variables=arguments.variables)
        else:
            returns, _ = study.simulate("c", *arguments.size, n_blocks=5, shared=0.5, tails=5)
        analyse(returns, arguments, PAPER)
    except BdsvdError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
